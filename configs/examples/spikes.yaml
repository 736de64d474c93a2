out: runs/spikes
neurons: 30
trials: 48
steps: 60
hidden: 16
epochs: 50
lr: 0.03
seed: 0
