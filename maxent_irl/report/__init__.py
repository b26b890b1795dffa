"""Tables, plots, the HTML report and TensorBoard."""
