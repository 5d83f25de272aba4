# One image for the Prefect server, the worker and the Dask cluster, so that all run the same versions.
ARG PYTHON_IMAGE=python:3.11-slim
FROM ${PYTHON_IMAGE}

WORKDIR /src
# The dependencies come first, so that a change to the code does not install them again.
COPY pyproject.toml uv.lock ./
RUN pip install --no-cache-dir uv \
    && uv export --quiet --frozen --no-hashes --no-dev --no-emit-project --output-file /tmp/pinned.txt \
    && uv pip install --system --no-cache --compile-bytecode --requirements /tmp/pinned.txt \
    && useradd --create-home --uid 1000 agis \
    && install --directory --owner agis /var/lib/agis
COPY . .
RUN pip install --no-cache-dir --no-deps .

USER agis
WORKDIR /home/agis
# In the shared volume, kernels are compiled once for all containers, and outlast them.
ENV AGIS_HOME=/var/lib/agis NUMBA_CACHE_DIR=/var/lib/agis/kernels
CMD ["agis", "--help"]
