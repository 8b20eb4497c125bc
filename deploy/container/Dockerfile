# From the top of the checkout: docker build -f deploy/container/Dockerfile -t tangentd:0.3.0 .
FROM python:3.12-slim AS build
COPY pyproject.toml README.md /source/
COPY service /source/service
RUN python -m venv /opt/tangentd \
    && /opt/tangentd/bin/pip install --no-cache-dir "/source[parquet,view,epics,compiled]"
# The kernel, for the kind of processor that builds the image. Any other compiles its own, into /cache.
RUN CACHE_DIRECTORY=/opt/tangentd/share/tangentd /opt/tangentd/bin/python -m tangentd.kernel \
    && chmod -R a+rX /opt/tangentd/share

FROM python:3.12-slim
COPY --from=build /opt/tangentd /opt/tangentd
RUN useradd --uid 10001 --no-create-home tangentd \
    && install -d -o tangentd /events /state /cache
ENV CACHE_DIRECTORY=/cache PATH="/opt/tangentd/bin:${PATH}"
USER 10001
EXPOSE 5600 5602 5603
ENTRYPOINT ["tangentd"]
CMD ["--help"]
