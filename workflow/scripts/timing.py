"""Time one method's rules on one problem."""

from relyap.study import scheduling, timing

with scheduling.logged(snakemake.log[0]):
    timing.run_file(snakemake.input[0], snakemake.params.job, snakemake.output[0])
