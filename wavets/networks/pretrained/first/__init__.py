"""The network of the first weights, which stored models and streams of release 0.2.0 hold."""
