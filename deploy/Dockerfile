# One image for the station, the EVs and simulated wallboxes. Build it from the repository's root:
#   docker build -f deploy/Dockerfile -t bitcharge .
#   docker run -v bitcharge-keys:/keys -e BITCHARGE_CAPACITY=22 -p 5555-5556:5555-5556 bitcharge
#   docker run --no-healthcheck bitcharge ev-client --help
# Given no keys, the station makes its own in /keys, with no authority. If the folder deploy/wheels
# exists, the build takes every library from there, and needs no network.

# Any Debian-like image with Python 3.11 or later and its venv module.
ARG BASE_IMAGE=python:3.13-slim

FROM ${BASE_IMAGE} AS build
COPY . /src
RUN sh /src/deploy/container/install /src /opt/bitcharge

FROM ${BASE_IMAGE}
# A new volume takes the owner of the folder that it is mounted on.
RUN useradd --uid 10001 --user-group --create-home bitcharge \
 && install -d -o bitcharge -g bitcharge -m 700 /keys /keys/chargers /public /public/chargers /state
COPY --from=build /opt/bitcharge /opt/bitcharge
ENV PATH=/opt/bitcharge/bin:$PATH PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /home/bitcharge
EXPOSE 5555 5556 8080
HEALTHCHECK --interval=10s --timeout=8s --start-period=30s CMD ["check-station"]
CMD ["start-station"]
