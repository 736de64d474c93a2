# The annual flow of the Nile at Aswan: a local level with Gaussian noise.
model:
  optimizer: lbfgs
  network:
    class_path: torchbellman.BellmanFilterLayer
    init_args:
      transition:
        class_path: torchbellman.LinearTransition
        init_args: {matrix: 1.0, cov: 1000.0, fixed: [matrix]}
      observation:
        class_path: torchbellman.Gaussian
        init_args: {cov: 10000.0}
data:
  source: examples/data/nile.csv
  time: year
  values: volume
trainer:
  max_epochs: 6
  precision: 64-true
  accelerator: cpu
  default_root_dir: runs/nile
