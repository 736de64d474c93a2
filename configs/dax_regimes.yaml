# Daily returns of the DAX: a calm regime and a wild one, with the same mean.
model:
  optimizer: lbfgs
  network:
    class_path: torchbellman.SwitchingLayer
    init_args:
      layers:
        - class_path: torchbellman.Gaussian
          init_args: {intercept: 0.0}
        - class_path: torchbellman.Gaussian
          init_args: {intercept: 0.0}
      shared: observation.intercept
data:
  source: examples/data/dax.csv
trainer:
  max_epochs: 10
  precision: 64-true
  accelerator: cpu
  default_root_dir: runs/dax_regimes
