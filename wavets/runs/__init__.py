"""Work that fills a folder: training, sweeps, the papers' tables and the speed benchmark."""
