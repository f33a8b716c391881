"""The paper's analyses: the flow of gradients, and the similarity of filters."""
