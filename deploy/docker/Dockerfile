# Build from the top of the checkout: docker build -f deploy/docker/Dockerfile -t dnsbl-server .
# docs/install.md says how far this has been tried.
FROM python:3.11-bookworm AS build
COPY pyproject.toml setup.py README.md LICENSE /source/
COPY dnsbl_server /source/dnsbl_server
RUN python -m venv /opt/dnsbl && /opt/dnsbl/bin/pip install --no-cache-dir '/source[notify]'

FROM python:3.11-slim-bookworm
RUN useradd --uid 10053 --home-dir /var/lib/dnsbl --no-create-home dnsbl \
    && install -d -o dnsbl -g dnsbl -m 750 /var/lib/dnsbl
COPY --from=build /opt/dnsbl /opt/dnsbl
ENV PATH=/opt/dnsbl/bin:$PATH DNSBL_CONFIG=/etc/dnsbl/dnsbl.toml
USER dnsbl
WORKDIR /var/lib/dnsbl
VOLUME /var/lib/dnsbl
ENTRYPOINT ["dnsbl"]
CMD ["serve"]
