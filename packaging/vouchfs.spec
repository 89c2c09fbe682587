# Packs the tree that packaging/build has staged.
%global debug_package %{nil}
%global _build_id_links none
%global __os_install_post %{nil}

Name:       vouchfs
Version:    %{own_version}
Release:    1
Summary:    Read-only filesystem that verifies remote files
License:    MIT OR Apache-2.0
Requires:   fuse3
Recommends: ca-certificates

%description
vouchfs mounts files from a web server or S3 by a trusted hash or key. It
fetches only what programs read, from a neighbour if one has it, and checks
every block before a read returns.

%install
cp -a %{tree}/. %{buildroot}

%preun
if [ "$1" = 0 ] && [ -d /run/systemd/system ]; then
    systemctl stop 'vouchfs@*.service' 'vouchfs-serve@*.service' || true
fi

%files
%dir /etc/vouchfs
%config(noreplace) /etc/vouchfs/vouchfs.conf
/sbin/mount.vouchfs
/usr/bin/vouchfs
/usr/lib/systemd/system/*
/usr/share/bash-completion/completions/vouchfs
/usr/share/fish/vendor_completions.d/vouchfs.fish
/usr/share/zsh/site-functions/_vouchfs
%doc /usr/share/doc/vouchfs
%doc /usr/share/man/man?/*
%license /usr/share/licenses/vouchfs
