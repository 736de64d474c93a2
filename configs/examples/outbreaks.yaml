out: runs/outbreaks
regions: 12
training_years: 4
years: 10
seed: 0
