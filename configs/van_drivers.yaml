# Van drivers killed each month in Great Britain: a random-walk level, a fixed seasonal
# pattern and the effect of the 1983 seat belt law.
model:
  optimizer: lbfgs
  network:
    class_path: torchbellman.BellmanFilterLayer
    init_args:
      transition:
        class_path: torchbellman.Structural
        init_args:
          components:
            - {class_path: torchbellman.Level, init_args: {sd: 0.1}}
            - {class_path: torchbellman.Seasonal, init_args: {period: 12, sd: 0.0}}
            - {class_path: torchbellman.Regression, init_args: {regressors: law}}
      observation: torchbellman.Poisson
data:
  source: examples/data/van_drivers.csv
  time: month
  values: killed
  inputs: [law]
trainer:
  max_epochs: 5
  precision: 64-true
  accelerator: cpu
  default_root_dir: runs/van_drivers
