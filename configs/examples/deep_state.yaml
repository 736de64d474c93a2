out: runs/deep_state
hidden: 16
epochs: 60
lr: 0.01
batch_size: 256
held_out: 4
seed: 0
