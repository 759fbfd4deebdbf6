# From the project's root: docker build -f deploy/cuda.Dockerfile -t quantinfer:0.6.0-cuda .
# CUDA's libraries come from JAX's wheels. The host supplies the driver: docker run --gpus all.
FROM python:3.11-slim-bookworm AS build
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends g++ \
    && rm -rf /var/lib/apt/lists/*
ENV QUANTINFER_REQUIRE_KERNEL=1
WORKDIR /source
COPY . .
RUN python -m venv /opt/quantinfer \
    && /opt/quantinfer/bin/pip install --no-cache-dir -c constraints.txt ".[cuda,postgres,s3]"

FROM python:3.11-slim-bookworm
# The health check calls wget.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --create-home quantinfer \
    && install -d -o quantinfer /data \
    # Without this file, `ray start` asks cloud metadata services where it runs.
    && echo "{}" > /home/quantinfer/ray_bootstrap_config.yaml \
    # KubeRay starts Ray from a login shell, which resets PATH.
    && ln -s /opt/quantinfer/bin/ray /opt/quantinfer/bin/quantinfer /usr/local/bin/
COPY --from=build /opt/quantinfer /opt/quantinfer
# GKE mounts the driver's libraries in /usr/local/nvidia, and does not tell the loader of them.
ENV PATH=/opt/quantinfer/bin:$PATH \
    LD_LIBRARY_PATH=/usr/local/nvidia/lib64 \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    QUANTINFER_HOST=0.0.0.0 \
    QUANTINFER_DATA_DIR=/data \
    RAY_USAGE_STATS_ENABLED=0 \
    RAY_USAGE_STATS_REPORT_URL=nowhere:
USER 10001
WORKDIR /home/quantinfer
VOLUME /data
EXPOSE 8000
HEALTHCHECK --start-period=60s CMD ["wget", "-q", "-O", "/dev/null", "http://127.0.0.1:8000/readyz"]
CMD ["quantinfer", "serve"]
