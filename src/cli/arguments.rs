//! The command line. The doc comments here are the text of `--help` and the man pages.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, Subcommand};

use crate::base::text::parse_size;
use crate::code::Family;
use crate::store::Method;
use crate::upkeep::Partial;

const OVERVIEW: &str = "\
POOL is the pool's backing directories or, while it is mounted, its mountpoint.

Exit codes: 0 done or healthy, 1 failed, 2 wrong usage, 3 degraded (status),
4 data lost or pool unavailable.

Example:
  mendfs init /mnt/disk1 /mnt/disk2 /mnt/disk3 /mnt/disk4 /mnt/disk5 /mnt/disk6
  mendfs mount /mnt/disk* /srv/pool";

const MOUNT_OPTIONS: &str = "\
Options after -o:
  ro                    write nothing to the disks
  salvage               like ro, and show what is left of a pool that has lost too much
  allow_other           let all users in, as the files' permissions allow
  allow_root            let root in too
  on_event=PROGRAM      run PROGRAM when a disk fails or returns, rot is found,
                        space runs low, or a repair or scrub ends
  spare=DIR             repair onto DIR when a disk has been missing for a while
  spare_wait=SECONDS    how long a while is (600)
  disk_timeout=SECONDS  leave a disk behind when one call takes this long (30)
  fsname=NAME           the source that df and findmnt show
  nosuid, nodev, noexec, sync, dirsync and the other usual options of fstab

Example:
  mendfs mount -o allow_other /mnt/disk* /srv/pool";

/// A filesystem that stripes files over several disks with parity
#[derive(Parser)]
#[command(name = "mendfs", version, after_help = OVERVIEW, arg_required_else_help = true)]
pub struct Arguments {
    #[command(subcommand)]
    pub verb: Verb,
}

#[derive(Subcommand)]
pub enum Verb {
    /// Make a pool of empty directories, one on each disk
    #[command(after_help = "Example:\n  mendfs init --parity 2 /mnt/disk*")]
    Init(Init),
    /// Mount a pool
    #[command(after_help = MOUNT_OPTIONS)]
    Mount(Mount),
    /// Show a pool's health and what to do next
    #[command(after_help = "Example:\n  mendfs status /srv/pool")]
    Status(Status),
    /// Rebuild a missing disk, or bring one up to date that was away
    #[command(after_help = "Example:\n  mendfs repair --onto /mnt/disk3 /srv/pool")]
    Repair(Repair),
    /// Verify every block, and heal what is damaged
    #[command(after_help = "Example:\n  mendfs scrub --rate 100M /srv/pool")]
    Scrub(Scrub),
    /// Add a disk, and move shards so that its space can be used
    #[command(after_help = "Example:\n  mendfs add --disk /mnt/disk7 /srv/pool")]
    Add(Add),
    /// Drain a disk, present or dead, onto the others
    #[command(after_help = "Example:\n  mendfs remove --disk /mnt/disk2 /srv/pool")]
    Remove(Remove),
    /// Change a pool's code or its numbers of data and parity shards
    #[command(after_help = "Example:\n  mendfs convert --data 4 --parity 2 /srv/pool")]
    Convert(Convert),
    /// Copy the files out of an unmounted pool, without writing to it
    #[command(after_help = "Example:\n  mendfs extract --to /mnt/rescue /mnt/disk*")]
    Extract(Extract),
    /// Free a pool that a dead host had open over NFS or sshfs
    #[command(after_help = "Example:\n  mendfs unlock /mnt/disk*")]
    Unlock {
        /// The backing directories
        #[arg(required = true, value_name = "DIR")]
        directories: Vec<PathBuf>,
    },
    /// Compare the codes for a number of disks
    #[command(after_help = "Example:\n  mendfs plan --data 4 --parity 2 --disk-size 8T")]
    Plan(Plan),
    /// Serve one disk's shards on stdin and stdout; repair and scrub run this over ssh
    #[command(
        after_help = "Example, in authorized_keys:\n  restrict,command=\"mendfs helper --restrict-to /mnt\" ssh-ed25519 AAAA..."
    )]
    Helper(Helper),
    /// Write the man pages and shell completions into a directory
    #[command(after_help = "Example:\n  mendfs manuals /tmp/mendfs-manuals")]
    Manuals {
        #[arg(value_name = "DIR")]
        directory: PathBuf,
    },
}

fn families() -> impl TypedValueParser<Value = Family> {
    let find = |name: String| Family::ALL.into_iter().find(|family| family.to_string() == name).ok_or("no such code");
    PossibleValuesParser::new(["diagonal", "transfer", "rs"]).try_map(find)
}

fn methods() -> impl TypedValueParser<Value = Method> {
    let find = |name: String| if name == "conventional" { Method::Conventional } else { Method::LowBandwidth };
    PossibleValuesParser::new(["low-bandwidth", "conventional"]).map(find)
}

fn partials() -> impl TypedValueParser<Value = Partial> {
    let find = |name: String| if name == "skip" { Partial::Skip } else { Partial::Keep };
    PossibleValuesParser::new(["keep", "skip"]).map(find)
}

#[derive(Args)]
pub struct CodeChoice {
    /// How many disks may be lost, 1 to 4 [init: 2]
    #[arg(long, value_name = "R")]
    pub parity: Option<usize>,
    /// Data shards in each stripe; K+R is at most 16 [init: the rest]
    #[arg(long, value_name = "K")]
    pub data: Option<usize>,
    /// The erasure code; mendfs plan compares them [init: diagonal]
    #[arg(long, value_parser = families())]
    pub code: Option<Family>,
    /// The code's base s, with s^m at most R
    #[arg(long, value_name = "S", requires = "digits")]
    pub base: Option<usize>,
    /// The code's number of digits m
    #[arg(long, value_name = "M", requires = "base")]
    pub digits: Option<usize>,
}

#[derive(Args)]
pub struct Pool {
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
    /// The backing directories, or the mountpoint
    #[arg(required = true, value_name = "POOL")]
    pub paths: Vec<PathBuf>,
}

#[derive(Args)]
pub struct LongWork {
    /// Do at most this many bytes a second, such as 50M
    #[arg(long, value_name = "BYTES", value_parser = parse_size)]
    pub rate: Option<u64>,
    #[command(flatten)]
    pub pool: Pool,
}

#[derive(Args, Default)]
pub struct Remote {
    /// Work on the backing directory DIR through a helper on the host that has it
    #[arg(long, value_name = "DIR=[USER@]HOST:PATH")]
    pub helper: Vec<OsString>,
    /// The command that reaches a host [default: ssh]
    #[arg(long, value_name = "COMMAND")]
    pub rsh: Option<String>,
    /// The mendfs program on the other hosts [default: mendfs]
    #[arg(long, value_name = "PROGRAM")]
    pub remote_path: Option<OsString>,
    /// Give up a helper that is silent for this long
    #[arg(long, value_name = "SECONDS", default_value_t = 30)]
    pub helper_timeout: u32,
}

#[derive(Args)]
pub struct Init {
    #[command(flatten)]
    pub choice: CodeChoice,
    /// How much of a file lies on one set of disks [default: 64M for each data shard, less on small disks]
    #[arg(long, value_name = "BYTES", value_parser = parse_size)]
    pub chunk_size: Option<u64>,
    /// How much of a file lies on one disk before the next, 4K to 4M [default: 256K, less on small disks]
    #[arg(long, value_name = "BYTES", value_parser = parse_size)]
    pub stripe_unit: Option<u64>,
    /// Empty directories, up to 64
    #[arg(required = true, value_name = "DIR")]
    pub directories: Vec<PathBuf>,
}

#[derive(Args)]
pub struct Mount {
    /// Stay in front and log to stderr
    #[arg(long, short)]
    pub foreground: bool,
    /// Mount options, listed below
    #[arg(short, value_name = "OPTION,...")]
    pub options: Vec<OsString>,
    /// The backing directories: paths, globs, or one list with colons
    #[arg(required = true, value_name = "DIR")]
    pub directories: Vec<PathBuf>,
    /// Where the files are to appear
    #[arg(value_name = "MOUNTPOINT")]
    pub mountpoint: PathBuf,
}

/// mendfs as mount(8) calls it for an fstab line
#[derive(Parser)]
#[command(name = "mount.fuse.mendfs")]
pub struct MountHelper {
    pub source: PathBuf,
    pub mountpoint: PathBuf,
    #[arg(short)]
    pub options: Vec<OsString>,
    /// Pass over unknown options
    #[arg(short)]
    pub sloppy: bool,
    /// Check the arguments and mount nothing
    #[arg(short)]
    pub fake: bool,
    #[arg(short, hide = true)]
    no_mtab: bool,
    #[arg(short, hide = true)]
    verbose: bool,
    #[arg(short, hide = true)]
    type_name: Option<String>,
}

/// mendfs as umount(8) calls it
#[derive(Parser)]
#[command(name = "umount.fuse.mendfs")]
pub struct UnmountHelper {
    pub mountpoint: PathBuf,
    /// Detach the mount even if it is in use, and do not wait
    #[arg(short)]
    pub lazy: bool,
    /// Break the connection to the daemon
    #[arg(short)]
    pub force: bool,
    #[arg(short, hide = true)]
    no_mtab: bool,
    #[arg(short, hide = true)]
    verbose: bool,
    #[arg(short, hide = true)]
    read_only: bool,
    #[arg(short, hide = true)]
    type_name: Option<String>,
}

#[derive(Args)]
pub struct Status {
    /// Print the result in Prometheus's text format
    #[arg(long, conflicts_with = "json")]
    pub prometheus: bool,
    #[command(flatten)]
    pub pool: Pool,
}

#[derive(Args)]
pub struct Repair {
    /// An empty directory to rebuild a missing disk in; give one for each
    #[arg(long, value_name = "DIR")]
    pub onto: Vec<PathBuf>,
    /// The paper's scheme, or decoding from K whole shards
    #[arg(long, value_parser = methods(), default_value = "low-bandwidth")]
    pub method: Method,
    /// Accept a directory on the root filesystem or on another disk's
    #[arg(long)]
    pub force: bool,
    #[command(flatten)]
    pub remote: Remote,
    #[command(flatten)]
    pub work: LongWork,
}

#[derive(Args)]
pub struct Scrub {
    #[command(flatten)]
    pub remote: Remote,
    #[command(flatten)]
    pub work: LongWork,
}

#[derive(Args)]
pub struct Add {
    /// An empty directory on the new disk; may be given several times
    #[arg(long, required = true, value_name = "DIR")]
    pub disk: Vec<PathBuf>,
    /// Accept a directory on the root filesystem or on another disk's
    #[arg(long)]
    pub force: bool,
    #[command(flatten)]
    pub work: LongWork,
}

#[derive(Args)]
pub struct Remove {
    /// The disk's directory, as status shows it
    #[arg(long, value_name = "DIR")]
    pub disk: PathBuf,
    #[command(flatten)]
    pub work: LongWork,
}

#[derive(Args)]
pub struct Convert {
    #[command(flatten)]
    pub choice: CodeChoice,
    #[command(flatten)]
    pub work: LongWork,
}

#[derive(Args)]
pub struct Extract {
    /// An empty or new directory for the files
    #[arg(long, value_name = "DIR")]
    pub to: PathBuf,
    /// Keep the readable parts of a damaged file as NAME.partial, or skip the file
    #[arg(long, value_name = "WHAT", value_parser = partials(), default_value = "keep")]
    pub partial: Partial,
    #[command(flatten)]
    pub pool: Pool,
}

#[derive(Args)]
pub struct Plan {
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
    /// Data shards in each stripe
    #[arg(long, value_name = "K")]
    pub data: usize,
    /// How many disks may be lost
    #[arg(long, value_name = "R")]
    pub parity: usize,
    /// The size of each disk
    #[arg(long, value_name = "BYTES", value_parser = parse_size, default_value = "1T")]
    pub disk_size: u64,
}

#[derive(Args)]
pub struct Helper {
    /// Serve only directories within PATH; may be given several times
    #[arg(long, value_name = "PATH")]
    pub restrict_to: Vec<PathBuf>,
}
