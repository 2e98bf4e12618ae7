# From the project's top folder: docker build -f deploy/Dockerfile -t islands .
# Pickled objectives need the same Python version here as on the client.
ARG PYTHON=3.11
FROM python:${PYTHON}-slim

COPY pyproject.toml README.md LICENSE /src/
COPY broker /src/broker
COPY islands /src/islands
RUN pip install --no-cache-dir /src

# A new volume takes its owner from the folder that it is mounted on.
RUN useradd --create-home --uid 10001 islands && install -d -m 700 -o islands -g islands /state /cluster
USER 10001
WORKDIR /home/islands

# Compile the kernels now, not in every new container.
RUN python -c "import islands; islands.minimize(sum, [(0, 1)], max_evals=200, workers=0)"

ENTRYPOINT ["islands"]
CMD ["--help"]
