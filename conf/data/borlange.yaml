# From data.root, as three tables or as the authors' MATLAB files; without it, those are downloaded once.
defaults:
  - default

name: borlange
destination: link
