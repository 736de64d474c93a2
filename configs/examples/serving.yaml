out: runs/serving
series: 100000
history: 500
stream: 50
batch_size: 2000
device: cpu
seed: 0
