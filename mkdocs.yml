# Read by Zensical, in `make docs`.
site_name: questjax
site_description: Uncertainty as the volume of highest density regions, in JAX
site_dir: build/manual
# Plain file names and no web fonts, so that the pages open from the disk and offline.
use_directory_urls: false
theme:
  font: false
  features: [navigation.sections, content.code.copy]
exclude_docs: "*.py*"
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            # Docstrings are prose, with no sections to parse.
            docstring_style: null
            extensions: [docs/reference/tidy.py]
            filters: public
            members_order: [__all__, source]
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_root_heading: true
            show_signature_annotations: true
            show_bases: false
            show_labels: false
            show_source: false
nav:
  - Start: index.md
  - Tours:
      - tour-conditionals.md
      - tour-ensembles.md
      - tour-numpyro.md
      - tour-table.md
      - tour-experiment.md
  - Guide:
      - measures.md
      - densities.md
      - any-model.md
      - draws.md
      - numpyro.md
      - models.md
      - tables.md
      - joint-regions.md
      - reading-tables.md
      - active-learning.md
      - orderings.md
      - plotting.md
      - runs.md
  - Results:
      - accuracy.md
      - speed.md
      - real-data.md
      - selective-prediction.md
      - epistemic.md
      - particle-world.md
      - paper.md
  - Reference:
      - reference/core.md
      - reference/estimator.md
      - reference/models.md
      - reference/tasks.md
      - reference/data.md
      - reference/plot.md
      - reference/runs.md
  - Development:
      - contributing.md
      - engine.md
