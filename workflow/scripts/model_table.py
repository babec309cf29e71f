"""Aggregate the runs on models, and draw their savings."""

from relyap.study import model_table, overviews, scheduling

with scheduling.logged(snakemake.log[0]):
    files = snakemake.output
    rows = model_table.write_all(snakemake.input, dict(files.items()))
    overviews.savings(rows, files.pdf, files.png)
