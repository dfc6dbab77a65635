site_name: lbjax
theme: readthedocs
nav:
  - Getting started: index.md
  - Choosing a bandwidth: bandwidth.md
  - Bias functions: bias.md
  - Boundaries: boundaries.md
  - Confidence bands: bands.md
  - The command line: command-line.md
  - jit, vmap and grad: jax.md
  - The method: method.md
  - The study: study.md
  - Performance: performance.md
  - From WData and SciPy: migrating.md
  - API reference: api.md
  - Architecture: architecture.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            docstring_options:
              warnings: false
