# One image for the driver, Ray's head and its workers. From the repository's root:
#
#   docker build -f deploy/Dockerfile -t fairneg:0.1.0 .
#
# PyPI's torch for Linux brings its CUDA libraries, so a host needs only the NVIDIA driver and
# container toolkit. That build is for CUDA 13: it needs a T4 or a later GPU, and has no kernels for
# the V100 or the P100. This file has not been built; a test checks the paths that it copies.
FROM python:3.11-slim

# KubeRay's health probes call wget. Triton compiles its launchers with gcc when a run starts.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gcc libc6-dev wget \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY fairneg fairneg
COPY search_spaces search_spaces
COPY analysis analysis
COPY sweeps sweeps
# ray[default] includes the dashboard, which `ray job submit` needs.
RUN pip install --no-cache-dir --constraint constraints.txt ".[postgres]" "ray[default]"

RUN useradd --create-home --uid 1000 fairneg
USER 1000
WORKDIR /home/fairneg
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility RAY_USAGE_STATS_ENABLED=0
# GKE mounts the driver's libraries here.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib64
CMD ["fairneg", "--help"]
