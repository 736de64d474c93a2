site_name: torchbellman
theme: readthedocs
nav:
  - index.md
  - tutorial.md
  - notation.md
  - families.md
  - models.md
  - components.md
  - continuous.md
  - regimes.md
  - workflow.md
  - adjustments.md
  - panels.md
  - methods.md
  - start.md
  - tables.md
  - networks.md
  - lightning.md
  - engines.md
  - kernels.md
  - accuracy.md
  - speed.md
  - examples.md
  - migrating.md
  - troubleshooting.md
  - architecture.md
  - reference.md
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            heading_level: 3
            docstring_options: {warnings: false}
