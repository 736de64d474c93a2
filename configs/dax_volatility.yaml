# Daily returns of the DAX: heavy tails and a stationary log-variance. The last year is held out.
model:
  optimizer: lbfgs
  network:
    class_path: torchbellman.BellmanFilterLayer
    init_args:
      transition:
        class_path: torchbellman.LinearTransition
        init_args: {matrix: 0.95, cov: 0.05, stable: true}
      observation:
        class_path: torchbellman.StudentTVolatility
        init_args: {intercept: 0.0, df: 10.0}
      information: observed
      estimate: mean
data:
  source: examples/data/dax.csv
  time: day
  values: return
  validation: 260
trainer:
  max_epochs: 10
  precision: 64-true
  accelerator: cpu
  default_root_dir: runs/dax_volatility
