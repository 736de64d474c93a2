out: runs/pendulum
films: 2000
hidden: 64
measured: 4
seconds: 40
lr: 0.01
batch_size: 16
seed: 0
