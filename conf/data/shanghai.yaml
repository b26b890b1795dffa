# Zhao and Liang's taxi trips, fold 0, from data.root.
defaults:
  - default

name: shanghai
links: edge.txt
nodes: node.txt
columns: {link_id: n_id}
drop_columns: [cnt, id]  # cnt appears to count the trips on each link, test trips included.
trips: train_CV0_size10000.csv
destination: link
