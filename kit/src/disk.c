/* disk(9): a character device that checks each request as GEOM would, and passes it to the driver. */
#include <geom/geom_disk.h>

#include "private.h"

static MALLOC_DEFINE(M_DISK, "disk", "disks");

/* A driver may learn its sizes only as it is opened. */
static void
publish_limits(const struct disk *disk)
{
	disk->d_cdev->si_iosize_max = (int)min(disk->d_maxsize, MAXPHYS);
	disk->d_cdev->si_flags = (disk->d_flags & DISKFLAG_UNMAPPED_BIO) != 0 ? SI_UNMAPPED : 0;
}

static bool
enter(const struct disk *disk)
{
	bool needs_giant = (disk->d_flags & DISKFLAG_NEEDSGIANT) != 0;

	if (needs_giant)
		mtx_lock(&Giant);
	return (needs_giant);
}

static void
leave(bool has_giant)
{
	if (has_giant)
		mtx_unlock(&Giant);
}

static int
call(struct disk *disk, disk_open_t *method)
{
	bool has_giant = enter(disk);
	int error = method == NULL ? 0 : method(disk);

	leave(has_giant);
	return (error);
}

static int
open_disk(struct cdev *cdev, int flags, int type __unused, struct thread *td __unused)
{
	struct disk *disk = cdev->si_drv1;

	if ((flags & FWRITE) != 0 && (disk->d_flags & DISKFLAG_WRITE_PROTECT) != 0)
		return (EROFS);
	int error = disk->d_is_open ? 0 : call(disk, disk->d_open);
	disk->d_is_open = error == 0;
	if (disk->d_is_open)
		disk->d_flags |= DISKFLAG_OPEN;
	publish_limits(disk);
	return (error);
}

static int
close_if_open(struct disk *disk)
{
	int error = disk->d_is_open && !disk->d_destroyed ? call(disk, disk->d_close) : 0;

	disk->d_is_open = false;
	disk->d_flags &= ~(u_int)DISKFLAG_OPEN;
	return (error);
}

static int
close_disk(struct cdev *cdev, int flags __unused, int type __unused, struct thread *td __unused)
{
	return (close_if_open(cdev->si_drv1));
}

static int
control_disk(struct cdev *cdev, u_long command, caddr_t data, int flags, struct thread *td)
{
	struct disk *disk = cdev->si_drv1;

	if (command == DIOCGSECTORSIZE)
		memcpy(data, &disk->d_sectorsize, sizeof(disk->d_sectorsize));
	else if (command == DIOCGMEDIASIZE)
		memcpy(data, &disk->d_mediasize, sizeof(disk->d_mediasize));
	else
		return (disk->d_ioctl == NULL ? ENOTTY : disk->d_ioctl(disk, command, data, flags, td));
	return (0);
}

/* Why a request may not reach the driver, or 0. */
static int
refusal(const struct disk *disk, const struct bio *bio)
{
	if (disk->d_goneflag)
		return (ENXIO);
	if (bio->bio_cmd == BIO_FLUSH)
		return ((disk->d_flags & DISKFLAG_CANFLUSHCACHE) != 0 ? 0 : EOPNOTSUPP);
	if (bio->bio_cmd != BIO_READ && bio->bio_cmd != BIO_WRITE &&
	    (bio->bio_cmd != BIO_DELETE || (disk->d_flags & DISKFLAG_CANDELETE) == 0))
		return (EOPNOTSUPP);
	if (disk->d_sectorsize == 0)
		return (ENXIO);
	if (bio->bio_offset % disk->d_sectorsize != 0 || bio->bio_length % disk->d_sectorsize != 0)
		return (EINVAL);
	return (bio->bio_offset < 0 || bio->bio_length > disk->d_mediasize - bio->bio_offset ? EIO : 0);
}

static void
start_request(struct bio *bio)
{
	struct disk *disk = bio->bio_dev->si_drv1;
	int error = refusal(disk, bio);

	if (error != 0) {
		bio->bio_resid = bio->bio_bcount;
		biofinish(bio, NULL, error);
		return;
	}
	bio->bio_disk = disk;
	bio->bio_pblkno = bio->bio_offset / max(disk->d_sectorsize, 1);
	bool has_giant = enter(disk);
	disk->d_strategy(bio);
	leave(has_giant);
}

static struct cdevsw disk_devsw = { .d_version = D_VERSION, .d_flags = D_DISK, .d_name = "disk",
	.d_open = open_disk, .d_close = close_disk, .d_read = physread, .d_write = physwrite,
	.d_ioctl = control_disk, .d_strategy = start_request };

bool
busdma_kit_is_disk(const struct cdev *cdev)
{
	return (cdev->si_devsw == &disk_devsw);
}

struct disk *
busdma_kit_disk_alloc(const char *site)
{
	return (busdma_kit_malloc(1, sizeof(struct disk), M_DISK, M_WAITOK | M_ZERO, site));
}

void
busdma_kit_disk_create(struct disk *disk, const char *site)
{
	const struct make_dev_args args = { .mda_devsw = &disk_devsw, .mda_si_drv1 = disk };

	KASSERT(disk->d_name != NULL && disk->d_strategy != NULL, ("%s: a disk needs a name and a strategy", site));
	disk->d_cdev = busdma_kit_make_dev(&args, NULL, site, "%s%u", disk->d_name, disk->d_unit);
	if (disk->d_cdev == NULL)
		panic("%s: there is a %s%u already", site, disk->d_name, disk->d_unit);
	publish_limits(disk);
}

/* Once its last user has left, as GEOM's consumer would. */
static void
wither(void *arg)
{
	struct disk *disk = arg;

	(void)close_if_open(disk);
	if (disk->d_gone != NULL && !disk->d_destroyed)
		disk->d_gone(disk);
}

void
disk_gone(struct disk *disk)
{
	if (disk->d_goneflag)
		return;
	disk->d_goneflag = true;
	if (disk->d_cdev != NULL)
		destroy_dev_sched_cb(disk->d_cdev, wither, disk);
}

static void
free_disk(void *disk, int pending __unused)
{
	free(disk, M_DISK);
}

void
disk_destroy(struct disk *disk)
{
	KASSERT(!disk->d_destroyed, ("%s%u is destroyed twice", disk->d_name, disk->d_unit));
	disk->d_destroyed = true;
	disk_gone(disk);
	/* The queue runs it after the withering. */
	TASK_INIT(&disk->d_free, 0, free_disk, disk);
	taskqueue_enqueue(busdma_kit_events, &disk->d_free);
}
