//! The command line. The doc comments here are the text of `--help` and the man pages.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, Parser, Subcommand};

use crate::base::text::{parse_rate, parse_size, parse_time};
use crate::code::Family;
use crate::store::Method;
use crate::upkeep::Partial;

const OVERVIEW: &str = "\
POOL is the pool's backing directories, NAME=its name or, while it is mounted, its mountpoint.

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
  on_event=PROGRAM      run PROGRAM when a disk fails, slows or returns, rot is found,
                        space runs low, or a repair or scrub ends
  spare=DIR             repair onto DIR when a disk has been missing for a while
  self_heal             or else rebuild it into the free space of the others
  spare_wait=TIME       how long a while is (10m)
  disk_timeout=TIME     leave a disk behind when one call takes this long (30s)
  outage_wait=TIME      how long programs wait while too many disks are gone (2m)
  catalog_cache=BYTES   memory for names and attributes (1/32 of the machine's)
  snapshot_dir=NAME     the folder in the root that shows the snapshots (.snapshots)
  blkdev                mount as fuseblk, so that sync and syncfs wait for a commit
  fsname=NAME           the source that df and findmnt show
  remount, relatime, nosuid, sync and the other usual options of mount(8)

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
    /// Take, list and delete snapshots, or go back to one
    #[command(subcommand, after_help = "Example:\n  mendfs snapshot create /srv/pool\n  ls /srv/pool/.snapshots")]
    Snapshot(super::snapshot::Verb),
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
    /// Let go of a disk, so that it can be unmounted and pulled
    #[command(after_help = "Example:\n  mendfs offline --disk /mnt/disk2 /srv/pool")]
    Offline(OneDisk),
    /// Take back a disk that was taken offline
    #[command(after_help = "Example:\n  mendfs online --disk /mnt/disk2 /srv/pool")]
    Online(OneDisk),
    /// Stop the running job, or give up a removal or conversion that is paused
    #[command(after_help = "Example:\n  mendfs cancel /srv/pool")]
    Cancel(Paths),
    /// List the commands, failures, repairs and scrubs that a pool has seen
    #[command(after_help = "Example:\n  mendfs history /srv/pool")]
    History(Pool),
    /// Reset the counts of errors
    #[command(after_help = "Example:\n  mendfs clear --disk /mnt/disk2 /srv/pool")]
    Clear(Clear),
    /// Give a pool a name, or another one
    #[command(after_help = "Example:\n  mendfs rename tank /srv/pool")]
    Rename(Rename),
    /// Find the pools on this machine, mounted or not
    #[command(after_help = "Example:\n  mendfs list --json")]
    List {
        /// Print the result as JSON
        #[arg(long)]
        json: bool,
    },
    /// Copy or move files into a mounted pool, also from the disks that it lies on
    #[command(after_help = "Example:\n  mendfs import --move --from /mnt/disk1 /mnt/disk2 /srv/pool")]
    Import(Import),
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

/// Below this a rate is more likely a slip than meant.
const RATE_DOUBTFUL_BYTES: u64 = 10_000;

fn rate(text: &str) -> Result<u64, String> {
    let bytes = parse_rate(text)?;
    if bytes < RATE_DOUBTFUL_BYTES && text.bytes().all(|byte| byte.is_ascii_digit()) {
        log::warn!("--rate {text} is {text} bytes a second. For megabytes, write {text}M");
    }
    Ok(bytes)
}

fn seconds(text: &str) -> Result<u32, &'static str> {
    parse_time(text).map(|time| time.as_secs() as u32).ok_or("write a time such as 30 or 2m")
}

fn families() -> impl TypedValueParser<Value = Family> {
    let find = |name: String| {
        Family::ALL.into_iter().find(|family| name.eq_ignore_ascii_case(&family.to_string())).ok_or("no such code")
    };
    PossibleValuesParser::new(["diagonal", "transfer", "rs"]).try_map(find)
}

fn methods() -> impl TypedValueParser<Value = Method> {
    let find = |name: String| {
        if name.eq_ignore_ascii_case("conventional") { Method::Conventional } else { Method::LowBandwidth }
    };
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
    #[arg(long, value_parser = families(), ignore_case = true)]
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
    /// The backing directories, the mountpoint, or NAME=its name
    #[arg(required = true, value_name = "POOL")]
    pub paths: Vec<PathBuf>,
}

#[derive(Args)]
pub struct LongWork {
    /// Do at most this many bytes a second, such as 50M
    #[arg(long, value_name = "BYTES", value_parser = rate)]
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
    #[arg(long, value_name = "SECONDS", value_parser = seconds, default_value_t = 30)]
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
    /// A name for the pool, by which commands and fstab can find it
    #[arg(long)]
    pub name: Option<String>,
    /// Empty directories, up to 64
    #[arg(required = true, value_name = "DIR")]
    pub directories: Vec<PathBuf>,
}

#[derive(Args)]
#[command(
    override_usage = "mendfs mount [OPTIONS] <DIR>... <MOUNTPOINT>\n       mendfs mount [OPTIONS] --config <FILE> <MOUNTPOINT>"
)]
pub struct Mount {
    /// Stay in front and log to stderr
    #[arg(long, short)]
    pub foreground: bool,
    /// Mount options, listed below
    #[arg(short, value_name = "OPTION,...")]
    pub options: Vec<OsString>,
    /// Take the directories and options from a file like pool.conf
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The backing directories, as paths, globs, one list with colons or NAME=its name; and last, where the files are to appear
    #[arg(required = true, value_name = "DIR")]
    pub paths: Vec<PathBuf>,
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
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
    /// Print the result in Prometheus's text format
    #[arg(long, conflicts_with = "json")]
    pub prometheus: bool,
    /// Show each disk's throughput and latency, and the running job, until interrupted
    #[arg(long, conflicts_with_all = ["json", "prometheus"])]
    pub watch: bool,
    /// The backing directories, the mountpoint, or NAME=its name [default: all mounted pools]
    #[arg(value_name = "POOL")]
    pub paths: Vec<PathBuf>,
}

#[derive(Args)]
pub struct Paths {
    /// The backing directories, the mountpoint, or NAME=its name
    #[arg(required = true, value_name = "POOL")]
    pub paths: Vec<PathBuf>,
}

#[derive(Args)]
pub struct OneDisk {
    /// The disk's directory, as status shows it
    #[arg(long, value_name = "DIR")]
    pub disk: PathBuf,
    #[command(flatten)]
    pub pool: Paths,
}

#[derive(Args)]
pub struct Clear {
    /// The disk's directory, as status shows it [default: all disks]
    #[arg(long, value_name = "DIR")]
    pub disk: Option<PathBuf>,
    #[command(flatten)]
    pub pool: Paths,
}

#[derive(Args)]
pub struct Rename {
    /// Letters, digits, dots, dashes and underscores
    pub name: String,
    #[command(flatten)]
    pub pool: Paths,
}

#[derive(Args)]
#[command(override_usage = "mendfs import [OPTIONS] --from <DIR>... <MOUNTPOINT>")]
pub struct Import {
    /// Delete each file once its copy is durable and has been read back from the disks
    #[arg(long = "move")]
    pub moves: bool,
    /// Only say whether everything will fit
    #[arg(long)]
    pub dry_run: bool,
    /// The folder of the pool that is to take the files [default: its root]
    #[arg(long, value_name = "FOLDER")]
    pub to: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long)]
    pub json: bool,
    /// Copy at most this many bytes a second, such as 50M
    #[arg(long, value_name = "BYTES", value_parser = rate)]
    pub rate: Option<u64>,
    /// The directories to merge, as paths, globs or one list with colons
    #[arg(long, required = true, num_args = 1.., value_name = "DIR")]
    pub from: Vec<PathBuf>,
    /// The pool's mountpoint
    pub mountpoint: Option<PathBuf>,
}

#[derive(Args)]
pub struct Repair {
    /// An empty directory to rebuild a missing disk in; give one for each
    #[arg(long, value_name = "DIR")]
    pub onto: Vec<PathBuf>,
    /// Retire this disk, copying it to the one that --onto names
    #[arg(long, value_name = "OLD", requires = "onto")]
    pub replace: Option<PathBuf>,
    /// The paper's scheme, or decoding from K whole shards
    #[arg(long, value_parser = methods(), ignore_case = true, default_value = "low-bandwidth")]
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
    /// Copy the files of this snapshot
    #[arg(long, value_name = "NAME")]
    pub snapshot: Option<String>,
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
    /// Data shards in each stripe [default: the other disks]
    #[arg(long, value_name = "K")]
    pub data: Option<usize>,
    /// How many disks may be lost
    #[arg(long, value_name = "R", default_value_t = 2)]
    pub parity: usize,
    /// The size of each disk, or a list of all their sizes such as 8T,8T,4T,4T
    #[arg(long, value_name = "BYTES,...", default_value = "1T")]
    pub disk_size: Vec<String>,
    /// How fast a disk reads and writes, on average
    #[arg(long, value_name = "BYTES", value_parser = rate, default_value = "150MB/s")]
    pub disk_speed: u64,
}

#[derive(Args)]
pub struct Helper {
    /// Serve only directories within PATH; may be given several times
    #[arg(long, value_name = "PATH")]
    pub restrict_to: Vec<PathBuf>,
}
