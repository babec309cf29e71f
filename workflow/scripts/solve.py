"""Run one solver with one rule."""

from relyap.study import experiment, scheduling

with scheduling.logged(snakemake.log[0], snakemake.threads):
    experiment.run_file(snakemake.input[0], snakemake.params.settings, snakemake.output[0])
