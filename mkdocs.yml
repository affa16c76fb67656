site_name: streamsketch
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
watch: [README.md, streamsketch]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.tabs, search.highlight]

extra_css: [site.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            # A docstring may describe several arguments in one entry, as in "X, strict: ...".
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            extensions: [docs/hooks.py:FencedExamples, docs/hooks.py:PublicDefaults]
            filters: ["!^_"]
            line_length: 80
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - Overview: index.md
      - installing.md
      - tutorial.md
      - glossary.md
      - changelog.md
  - Guides:
      - guides/choosing.md
      - guides/which-loss.md
      - guides/large-file.md
      - guides/exact-fits.md
      - guides/changing-tables.md
      - guides/entry-updates.md
      - guides/sliding-window.md
      - guides/database.md
      - guides/focus.md
      - guides/processes.md
      - guides/from-quantreg.md
      - guides/panels.md
      - guides/sklearn.md
  - How it works:
      - methods/exact-speed.md
      - methods/rows-accuracy.md
      - methods/focus.md
      - methods/linear-sketch.md
      - methods/accuracy.md
      - methods/uncertainty.md
      - methods/panels.md
      - methods/tukey.md
      - methods/benchmarks.md
      - bibliography.md
  - Reference:
      - Python:
          - reference/api.md
          - reference/python/fitting.md
          - reference/python/sketches.md
          - reference/python/losses.md
          - reference/python/embeddings.md
      - reference/cli.md
      - reference/data.md
      - reference/files.md
      - reference/rows.md
      - reference/follow.md
      - reference/changes.md
      - reference/losses.md
      - reference/embeddings.md
  - Internals:
      - contributing.md
      - File formats:
          - formats/linear.md
          - formats/rows.md
          - formats/embeddings.md
          - formats/checkpoints.md
          - formats/pickles.md
      - Studies:
          - studies/histories.md
          - studies/replay.md
          - studies/papers.md
