site_name: smoothax
site_description: Differentiable smoothing of curves on their own grid, in JAX
theme:
  name: material
  font: false
nav:
  - index.md
  - Guides:
      - Choosing: choosing.md
      - Denoising: denoising.md
      - Your data: data.md
      - Noise: noise.md
      - Outliers and baselines: reweighting.md
      - Calibration: calibration.md
      - Precision and troubleshooting: precision.md
      - Moving from other libraries: migrating.md
  - Background:
      - The method: method.md
      - Reproduction: paper.md
      - Performance: performance.md
      - GPUs: gpu.md
      - Architecture: architecture.md
  - API reference: api.md
markdown_extensions:
  - tables
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
validation:
  omitted_files: warn
  anchors: warn
