# Two targets, cpu and gpu. Build from the checkout: docker build -f docker/Dockerfile --target gpu -t gpupricer:gpu .
# The GPU image needs only the host's driver, since CUDA's libraries come as wheels.
FROM python:3.12-slim-bookworm AS base
RUN useradd --create-home --uid 1000 quant && install -d -m 1777 /cache /data
# /cache is writable by any user, and user_caches.py gives each a folder there, so the image also runs with --user.
ENV PATH=/opt/venv/bin:$PATH PYTHONPATH=/opt/gpupricer/tools GPUPRICER_CACHE_ROOT=/cache
COPY pyproject.toml README.md docker/install.sh docker/user_caches.py /opt/gpupricer/
COPY gpupricer /opt/gpupricer/gpupricer
COPY bench /opt/gpupricer/tools/bench
COPY examples /opt/gpupricer/tools/examples
WORKDIR /data
ENTRYPOINT ["gpupricer"]
CMD ["doctor"]

FROM base AS gpu
ARG EXTRAS=dask-cuda12,plot,xlsx
RUN /opt/gpupricer/install.sh /opt/gpupricer /opt/venv "$EXTRAS"
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000

FROM base AS cpu
ARG EXTRAS=dask,plot,xlsx
RUN /opt/gpupricer/install.sh /opt/gpupricer /opt/venv "$EXTRAS"
USER 1000
