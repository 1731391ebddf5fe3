# BASE needs glibc, and Python 3.11 or later with venv.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
RUN python3 -m venv /opt/fecd
WORKDIR /src
# Dependencies get a layer of their own, so that a change to the source does not fetch them again.
COPY pyproject.toml ./
RUN python3 -c "import tomllib; print(*tomllib.load(open('pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" > requirements.txt \
 && /opt/fecd/bin/pip install --no-cache-dir -r requirements.txt
COPY README.md ./
COPY fecd fecd
RUN /opt/fecd/bin/pip install --no-cache-dir --no-deps .

FROM ${BASE}
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /data --shell /usr/sbin/nologin fecd \
 && install -d -o fecd -g fecd /data /var/cache/fecd
COPY --from=build /opt/fecd /opt/fecd
COPY deploy/docker/healthcheck.py /opt/fecd/healthcheck.py
# Compiled code belongs to one CPU, so it is made at the first start and not here.
ENV PATH=/opt/fecd/bin:$PATH \
    FECD_CACHE_DIR=/var/cache/fecd \
    FECD_METRICS=127.0.0.1:9464
USER 10001:10001
WORKDIR /data
HEALTHCHECK --interval=10s --timeout=5s --start-period=180s CMD ["python", "/opt/fecd/healthcheck.py"]
ENTRYPOINT ["fecd"]
CMD ["--help"]
