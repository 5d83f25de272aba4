site_name: agis
site_dir: build/site
strict: true
use_directory_urls: false  # so that the site opens from a folder too
exclude_docs: "*.py\n__pycache__/"
theme:
  name: readthedocs
  highlightjs: false  # it would load from another site
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
extra_css: [site.css]
nav:
  - index.md
  - first-run.md
  - My own Gaia data:
      - epoch-astrometry.md
      - orbits.md
      - recalibration.md
      - clusters.md
      - prediction.md
      - validation.md
      - tables.md
  - Operating the service:
      - operations.md
      - auditing.md
      - gate.md
      - catalogue.md
  - Method:
      - method.md
      - errors.md
      - accuracy.md
      - performance.md
  - Reference:
      - glossary.md
      - commands.md
      - All commands and flags: reference/commands.md
      - settings.md
      - All settings: reference/settings.md
      - delivery-format.md
      - development.md
markdown_extensions:
  - toc:
      slugify: !!python/name:markdown.extensions.toc.slugify_unicode  # the anchors that GitHub makes
