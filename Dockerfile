# One image for the Prefect server, the worker and the Dask cluster, so that all run the same versions.
FROM python:3.11-slim

WORKDIR /src
COPY . .
RUN pip install --no-cache-dir uv \
    && uv export --frozen --no-hashes --no-dev --no-editable --output-file /tmp/pinned.txt \
    && uv pip install --system --no-cache --compile-bytecode --requirements /tmp/pinned.txt \
    && useradd --create-home --uid 1000 agis \
    && install --directory --owner agis /var/lib/agis

USER agis
WORKDIR /home/agis
ENV AGIS_HOME=/var/lib/agis
CMD ["agis", "--help"]
