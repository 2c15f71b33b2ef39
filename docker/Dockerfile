# From the top of the repository: docker build -f docker/Dockerfile -t edgenode .
FROM python:3.13-slim-bookworm AS build
# Extras, such as "[parquet,hdf5]".
ARG EXTRAS=""
WORKDIR /src
COPY pyproject.toml requirements.lock README.md LICENSE ./
COPY filters filters
COPY edgenode edgenode
# pip gets a folder, not a name to pin.
# hadolint ignore=DL3013
RUN python -m venv --without-pip /opt/edgenode \
    && pip --python /opt/edgenode/bin/python install --no-cache-dir --constraint requirements.lock ".${EXTRAS}"

FROM python:3.13-slim-bookworm
# jpegtran turns photos without loss, and DejaVu prints Greek and Cyrillic. Debian drops old versions, so none is pinned.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends fonts-dejavu-core libjpeg-turbo-progs \
    && rm -rf /var/lib/apt/lists/*
# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --uid 10001 --user-group --home-dir /data --no-create-home --shell /usr/sbin/nologin edgenode \
    && install -d -o edgenode -g edgenode -m 0700 /data /invitations
COPY --from=build /opt/edgenode /opt/edgenode
COPY --chmod=0755 docker/entrypoint.py docker/healthcheck.py /opt/edgenode/
ENV PATH=/opt/edgenode/bin:$PATH EDGENODE_DIR=/data EDGENODE_NODE_LISTEN=0.0.0.0
USER 10001:10001
WORKDIR /data
VOLUME /data
EXPOSE 8080 8443 11112
HEALTHCHECK --interval=30s --timeout=15s --start-period=2m CMD ["python", "/opt/edgenode/healthcheck.py"]
ENTRYPOINT ["python", "/opt/edgenode/entrypoint.py"]
CMD ["run"]
