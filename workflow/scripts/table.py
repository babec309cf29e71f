"""Aggregate the runs."""

from relyap.study import scheduling, table

with scheduling.logged(snakemake.log[0]):
    table.write_all(snakemake.input.runs, snakemake.input.paper, dict(snakemake.output.items()))
