site_name: lbjax
theme: readthedocs
exclude_docs: "*.py"
nav:
  - Which sample do I have?: index.md
  - Bias, weights, clusters and strata: weights.md
  - Errors and bands: errors.md
  - Comparing groups: comparing.md
  - A cruise, from file to report: cruise.md
  - Choosing a bandwidth: bandwidth.md
  - Boundaries: boundaries.md
  - Heaps and point masses: heaps.md
  - Long tails: log-scale.md
  - Censored durations: durations.md
  - Size classes: classes.md
  - Pictures: pictures.md
  - The command line: command-line.md
  - Files: files.md
  - jit, vmap and grad: jax.md
  - From other packages: migrating.md
  - The method: method.md
  - Accuracy: accuracy.md
  - Performance: performance.md
  - The study: study.md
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
