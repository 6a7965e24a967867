# The full image has the C compiler that mypyc needs.
FROM python:3.11.14-bookworm AS build
WORKDIR /src
COPY requirements.lock requirements-dev.lock ./
RUN python -m venv /opt/crossbook \
    && /opt/crossbook/bin/pip install --no-cache-dir --no-deps --requirement requirements.lock
COPY pyproject.toml setup.py README.md ./
COPY app app
COPY clients/python clients/python
COPY libs libs
COPY services services
# The constraint pins the build's own tools. The check fails if the build is not compiled.
RUN PIP_CONSTRAINT=/src/requirements-dev.lock /opt/crossbook/bin/pip install --no-cache-dir --no-deps . \
    && /opt/crossbook/bin/python -c \
    "from crossbook_bus.runtime.process import BUILD; assert BUILD == 'compiled', BUILD"

FROM python:3.11.14-slim-bookworm
# A new volume takes its owner from the folder that it covers.
RUN useradd --uid 10001 --user-group --no-log-init --home-dir /data crossbook \
    && install -d -o 10001 -g 10001 /data /secrets/operator /secrets/redis /secrets/postgres \
    /secrets/grafana /secrets/signing
COPY --from=build /opt/crossbook /opt/crossbook
ENV PATH=/opt/crossbook/bin:$PATH \
    CROSSBOOK_LISTEN=0.0.0.0:50051 \
    CROSSBOOK_METRICS_LISTEN=0.0.0.0:9464
USER 10001:10001
WORKDIR /data
EXPOSE 50051 9464
ENTRYPOINT ["crossbook"]
CMD ["--help"]
