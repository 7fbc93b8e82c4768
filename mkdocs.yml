site_name: conker-dask
use_directory_urls: false

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Start:
      - index.md
      - recipes.md
      - migrating.md
  - Inputs:
      - catalogs.md
      - randoms.md
      - maps.md
      - formats.md
      - warnings.md
      - settings.md
  - Statistics:
      - method.md
      - accuracy.md
      - beyond.md
      - bao.md
      - fourpoint.md
      - splits.md
      - analysis.md
  - Results:
      - outputs.md
      - plots.md
  - Running:
      - performance.md
      - memory.md
      - clusters.md
      - resuming.md
  - Reference:
      - api.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
