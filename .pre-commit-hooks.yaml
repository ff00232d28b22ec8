# The folder is read whole, since a changed data file can spoil a problem that has not changed.
- id: robustctl-validate
  name: Validate control problems
  entry: robustctl validate --quiet
  args: [problems]
  language: python
  pass_filenames: false
  always_run: true
- id: robustctl-verify
  name: Verify stored control results
  entry: robustctl verify
  language: python
  files: (^|/)result\.json$
  exclude: (^|/)previous/
  require_serial: true
