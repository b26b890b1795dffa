# Matched taxi trips and raw traces on an OpenStreetMap network, from data.root.
defaults:
  - default

name: porto
links: link.csv
nodes: node.csv
trips: trips.csv
gps: gps.csv
