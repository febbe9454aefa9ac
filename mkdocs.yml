site_name: smoothax
site_description: Differentiable smoothing of curves on their own grid, in JAX
use_directory_urls: false # so that the links work in site/ with no server
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
exclude_docs: "*.py*"
hooks: [docs/api_page.py]
extra_css: [style.css]
nav:
  - Gallery: index.md
  - Guides:
      - choosing.md
      - spectra.md
      - sensors.md
      - series.md
      - satellite.md
      - Counts: counts.md
      - Shapes: shapes.md
      - derivatives.md
      - uncertainty.md
      - tuning.md
      - sensitivities.md
      - migrating.md
  - Reference:
      - API: api.md
      - installing.md
      - data.md
      - penalties.md
      - noise.md
      - denoising.md
      - reweighting.md
      - calibration.md
      - storing.md
      - troubleshooting.md
  - Measurements:
      - quality.md
      - performance.md
      - precision.md
      - paper.md
      - gpu.md
  - Background:
      - method.md
      - architecture.md
markdown_extensions:
  - tables
  - md_in_html
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: [docs/api_page.py]
            show_root_heading: true
            show_source: false
            members: false # api.md lists those that are shown
            show_bases: false
            show_overloads: false
            heading_level: 3
            merge_init_into_class: true
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
validation:
  omitted_files: warn
  anchors: warn
