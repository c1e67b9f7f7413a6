# shellcheck shell=bash disable=SC2154  # tools/sandbox sets the shared variables
# Container images, put together from the files of the machine's Debian packages.

# pack_image NAME PATH...: BusyBox, the example's entrypoint, the paths, and their libraries.
pack_image() {
  local name=$1 root=$state/image-root
  shift
  mkdir -p "$root"/{etc,usr/bin,usr/sbin,usr/lib,usr/lib64,run} && mkdir -m 1777 "$root/tmp"
  ln -s usr/bin usr/sbin usr/lib usr/lib64 "$root"
  (($# == 0)) || tar -C / -c "${@#/}" | tar -C "$root" -x
  [[ $name != sqlite ]] || cp "$build/examples/sqlite-service" "$root/usr/bin"
  find "$root" \( -name 'llvmjit*' -o -name bitcode -o -name pgxs -o -name man \) -prune \
    -exec rm -r {} +
  { find "$root" -type f \( -executable -o -name '*.so' \) -exec ldd {} + 2>/dev/null || true; } |
    awk '/^\t/ { for (i = 1; i <= NF; i++) if ($i ~ /^\//) print $i }' | sort -u |
    sed 's|^/||' | tar -C / -c --dereference --hard-dereference --files-from=- |
    tar -C "$root" -x --keep-directory-symlink
  cp /bin/busybox "$root/usr/bin"
  chroot "$root" /usr/bin/busybox --install -s /usr/bin
  printf 'root:x:0:0::/:/bin/sh\n%s:x:999:999::/:/bin/sh\n' "$name" >"$root/etc/passwd"
  printf 'root:x:0:\n%s:x:999:\n' "$name" >"$root/etc/group"
  install "$project/examples/$name/entrypoint" "$root/entrypoint"
  chmod -R a+rX "$root"
  tar -C "$root" -cf "$state/image.tar" .
  rm -rf "$root"
}

import_image() {
  on "$1" docker import --change 'ENTRYPOINT ["/entrypoint"]' "$state/image.tar" \
    "specreds-example-$image" >/dev/null
}

# install_image NAME: puts specreds-example-NAME on every host.
install_image() {
  local image=$1
  case $image in
    postgres) pack_image postgres /usr/{lib,share}/postgresql/15 /usr/share/zoneinfo/{Etc,UTC} ;;
    mariadb)
      pack_image mariadb /usr/sbin/mariadbd /usr/bin/{mariadb-install-db,my_print_defaults} \
        /usr/share/mysql /usr/lib/mysql/plugin/ha_rocksdb.so
      ;;
    sqlite) pack_image sqlite ;;
  esac
  for_each import_image "${hosts[@]}"
}
