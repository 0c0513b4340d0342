# Build from the project's root: docker build --file docker/Dockerfile --tag qarma .
FROM python:3.14-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY requirements/pins.txt ./
COPY package package
COPY core core
COPY state state
COPY stream stream
COPY cli cli
RUN python -m venv /opt/qarma \
    && /opt/qarma/bin/pip install --no-cache-dir --constraint pins.txt ".[avro,cluster,notify,protobuf]" \
    && /opt/qarma/bin/qarma compile

FROM python:3.14-slim
RUN useradd --uid 10001 --create-home qarma && install --directory --owner qarma /data
# The kernels are compiled for the builder's processor. On another they are compiled once more,
# into this folder, which is why the service's user owns it.
COPY --from=build --chown=10001 /opt/qarma /opt/qarma
ENV PATH=/opt/qarma/bin:$PATH QARMA_DATA_DIR=/data QARMA_HTTP=0.0.0.0:6066
USER 10001
WORKDIR /data
VOLUME /data
EXPOSE 6066
HEALTHCHECK --interval=10s --start-period=60s \
    CMD ["python", "-c", "import urllib.request; urllib.request.urlopen('http://127.0.0.1:6066/readyz', timeout=5)"]
CMD ["qarma", "serve"]
