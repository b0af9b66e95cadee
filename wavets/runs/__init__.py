"""Work that fills a folder: training, pretraining, cross-validation and sweeps."""
