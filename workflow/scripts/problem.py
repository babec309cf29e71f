"""Build one problem into HDF5."""

from relyap.study import problems, scheduling

with scheduling.logged(snakemake.log[0]):
    problems.store(snakemake.params.problem, snakemake.output[0])
