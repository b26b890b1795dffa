# The built-in example, asked for by name so that it may be used with trips or demand of your own.
defaults:
  - default

name: helsinki
