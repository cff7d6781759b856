# The image of `cargo xtask image`, for machines that have a container tool and not Linux or Rust:
#
#   docker build -f Containerfile -t localhost/leafward:0.1.0 .
#   docker save -o leafward.tar localhost/leafward:0.1.0
#
# That builds for this machine's processor. For the other one, add `--platform linux/arm64` or
# `--platform linux/amd64`, which Docker's legacy builder cannot do. The image's binary is also the
# `leafward` command for Linux:
#
#   container=$(docker create localhost/leafward:0.1.0)
#   docker cp "$container:/bin/leafward" . && docker rm "$container"

# It cross-compiles on the builder's own processor, which is many times faster than emulation.
# The legacy builder sets neither BUILDPLATFORM nor TARGETARCH, so both default to this machine.
FROM --platform=${BUILDPLATFORM:-linux} docker.io/library/rust:1.95-bookworm AS build
ARG TARGETARCH
WORKDIR /source
RUN arch="${TARGETARCH:-$(dpkg --print-architecture)}" \
    && case "$arch" in \
      amd64) echo x86_64 ;; \
      arm64) echo aarch64 ;; \
      *) echo "Leafward is built for amd64 and arm64, not $arch" >&2; exit 1 ;; \
    esac > /machine \
    && rustup target add "$(cat /machine)-unknown-linux-gnu" \
    && if [ "$(cat /machine)" != "$(uname -m)" ]; then \
      apt-get update \
      && apt-get install -y --no-install-recommends "gcc-$(tr _ - < /machine)-linux-gnu" "libc6-dev-$arch-cross"; \
    fi
COPY . .
RUN target="$(cat /machine)-unknown-linux-gnu" \
    && cargo rustc --locked --release --package leafward --bin leafward --target "$target" \
      --config "target.$target.linker='$(cat /machine)-linux-gnu-gcc'" -- -C target-feature=+crt-static \
    && install -D "target/$target/release/leafward" /image/bin/leafward \
    && mkdir /image/etc \
    && echo 'hosts: files dns' > /image/etc/nsswitch.conf

FROM scratch
COPY --from=build /image /
USER 65532:65532
ENV PATH=/bin
ENTRYPOINT ["/bin/leafward"]
