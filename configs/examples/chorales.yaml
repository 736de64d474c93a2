out: runs/chorales
states: 20
hidden: 160
length: 12
batch_size: 48
steps: 640
lr: 0.02
seed: 0
