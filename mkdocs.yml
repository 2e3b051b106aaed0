site_name: mlmf-hpc
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
extra_css: [tables.css]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - Tutorials:
      - A first estimate in a notebook: tutorial-notebook.md
      - From a deck to a flood map: tutorial-flood-map.md
      - Does the dyke pay?: tutorial-options.md
      - From a laptop to a cluster: tutorial-cluster.md
  - How to:
      - Choose the settings: choosing.md
      - Wrap your own model: wrap-your-model.md
      - Run XBeach and SFINCS: solvers.md
      - Force a deck: forcing.md
      - Make flood maps: maps.md
      - Run on a cluster: clusters.md
      - Read the results: results.md
      - Change a study: changing.md
      - Estimate rare events: rare-events.md
      - Fit inputs to a record: records.md
      - Fit extremes from two models: multifidelity-extremes.md
      - Find which inputs matter: sensitivity.md
  - Method and evidence:
      - The method: method.md
      - Performance: performance.md
      - Validation: validation.md
      - The delta example: delta.md
      - The dyke example: dyke.md
  - Reference:
      - Campaign file: campaign-file.md
      - Site file: site-file.md
      - Every setting: settings.md
      - Commands: commands.md
      - Python: python.md
      - Reading records: reading-records.md
      - Campaign directory: campaign-directory.md
      - Architecture: architecture.md
