# A panel in a long table: three groups of road casualties share their parameters, and each has
# its own level, seasonal pattern and effect of the seat belt law.
model:
  optimizer: lbfgs
  network:
    class_path: torchbellman.BellmanFilterLayer
    init_args:
      transition:
        class_path: torchbellman.Structural
        init_args:
          components:
            - torchbellman.Level
            - {class_path: torchbellman.Fourier, init_args: {period: 12, harmonics: 4}}
            - {class_path: torchbellman.Regression, init_args: {regressors: law}}
      observation:
        class_path: torchbellman.NegativeBinomial
        init_args: {concentration: 50.0}
data:
  source: examples/data/road_casualties.csv
  series: group
  time: month
  values: casualties
  inputs: [law]
  validation: 6
  test: 6
trainer:
  max_epochs: 8
  precision: 64-true
  accelerator: cpu
  default_root_dir: runs/road_panel
