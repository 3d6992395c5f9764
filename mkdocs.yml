site_name: labshadow
site_description: Randomized measurements for the lab
strict: true
use_directory_urls: false # so that the built site also opens from a folder
exclude_docs: _site/
extra_css: [wide.css]
hooks: [docs/_site/pages.py]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            extensions: [docs/_site/docstrings.py]
            filters: ["!^_"]
            heading_level: 2
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start:
      - Tutorial: tutorial.md
      - Choosing: choosing.md
      - Glossary: glossary.md
  - Tasks:
      - An energy: energy.md
      - Chemistry: chemistry.md
      - Entropies and other polynomials: polynomials.md
      - Sweeps: series.md
      - Gate errors: gate-errors.md
      - Long chains: long-chains.md
      - The whole state: tomography.md
      - Combining estimates: combining.md
      - Trusting an error bar: error-bars.md
      - Caveats: caveats.md
  - Running:
      - Simulators: simulators.md
      - IBM hardware: hardware.md
      - Other vendors: other-vendors.md
      - Your apparatus: your-apparatus.md
      - Qibolab: qibolab.md
      - Your circuit: circuits.md
      - Your data: your-data.md
      - Observables: observables.md
      - Large runs: large-runs.md
  - Methods:
      - Schedules: schedules.md
      - Calibration: calibration.md
      - Signals, loss and post-selection: detectors.md
      - Estimators: estimators.md
      - Optimised duals: optimised-duals.md
      - Posteriors: bayesian.md
      - The corrector: corrector.md
      - Neural states: nsqst.md
  - Reference:
      - Names: api.md
      - labshadow: reference-labshadow.md
      - labshadow.backends: reference-backends.md
      - labshadow.calibration: reference-calibration.md
      - labshadow.neural: reference-neural.md
      - labshadow.priors: reference-priors.md
      - labshadow.report: reference-report.md
      - Conventions: conventions.md
      - Stored formats: formats.md
      - Figures: figures.md
      - Architecture: architecture.md
