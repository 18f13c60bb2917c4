/* disk(9), without GEOM. A disk is a character device, such as "nvd0", that a test opens, reads and writes. */
#ifndef BUSDMA_KIT_GEOM_GEOM_DISK_H
#define BUSDMA_KIT_GEOM_GEOM_DISK_H

#include <sys/conf.h>
#include <sys/disk.h>
#include <sys/sx.h>
#include <sys/taskqueue.h>

struct disk;

typedef int disk_open_t(struct disk *disk);
typedef int disk_close_t(struct disk *disk);
typedef void disk_strategy_t(struct bio *bio);
typedef int disk_ioctl_t(struct disk *disk, u_long command, void *data, int flags, struct thread *td);
typedef void disk_gone_t(struct disk *disk);
/* These two are accepted, and never called. */
typedef int disk_getattr_t(struct bio *bio);
#if __FreeBSD_version < 1400000
typedef int dumper_t(void *disk, void *bytes, vm_offset_t physical, off_t offset, size_t len);
#else
typedef int dumper_t(void *disk, void *bytes, off_t offset, size_t len);
#endif

#define DISK_VERSION 0x58561060
#define DISK_IDENT_SIZE 256
#define DISK_RR_UNKNOWN 0
#define DISK_RR_NON_ROTATING 1

#define DISKFLAG_NEEDSGIANT 0x1
#define DISKFLAG_OPEN 0x2
#define DISKFLAG_CANDELETE 0x4
#define DISKFLAG_CANFLUSHCACHE 0x8
#define DISKFLAG_UNMAPPED_BIO 0x10
#define DISKFLAG_DIRECT_COMPLETION 0x20
#define DISKFLAG_CANZONE 0x80
#define DISKFLAG_WRITE_PROTECT 0x100

struct disk {
	const char *d_name;
	u_int d_unit, d_flags;
	disk_open_t *d_open;
	disk_close_t *d_close;
	disk_strategy_t *d_strategy;
	disk_ioctl_t *d_ioctl;
	disk_gone_t *d_gone;
	u_int d_sectorsize, d_maxsize;
	off_t d_mediasize;
	void *d_drv1;

	/* The kit does not look at these. */
	disk_getattr_t *d_getattr;
	void *d_dump; /* its type has changed between releases */
	u_int d_fwsectors, d_fwheads;
	off_t d_delmaxsize, d_stripeoffset, d_stripesize;
	char d_ident[DISK_IDENT_SIZE], d_descr[DISK_IDENT_SIZE], d_attachment[DISK_IDENT_SIZE];
	uint16_t d_hba_vendor, d_hba_device, d_hba_subvendor, d_hba_subdevice, d_rotation_rate;
	struct devstat *d_devstat;

	/* The kit's. */
	struct cdev *d_cdev;
	bool d_is_open; /* drivers overwrite DISKFLAG_OPEN */
	bool d_goneflag, d_destroyed;
	struct task d_free;
};

struct disk *busdma_kit_disk_alloc(const char *site);
#define disk_alloc() busdma_kit_disk_alloc(BUSDMA_SITE)
void busdma_kit_disk_create(struct disk *disk, const char *site);
#define disk_create(disk, version) busdma_kit_disk_create(disk, BUSDMA_SITE)
/* Requests now fail. Once the device's users have left, another thread closes the disk and calls d_gone. */
void disk_gone(struct disk *disk);
/* The same, but none of the driver's functions is called again. */
void disk_destroy(struct disk *disk);

#define disk_err(bio, what, done, newline) printf("%s%u: %s at block %jd%s", (bio)->bio_disk->d_name, \
	(bio)->bio_disk->d_unit, what, (intmax_t)(bio)->bio_pblkno, (newline) ? "\n" : "")

/* Nobody listens for these. The sizes are read afresh for each request. */
#define disk_attr_changed(disk, attribute, how) ((void)(disk))
#define disk_media_changed(disk, how) ((void)(disk))
#define disk_media_gone(disk, how) ((void)(disk))
#define disk_add_alias(disk, name) ((void)(disk))
#define disk_resize(disk, how) ((void)(disk), 0)

#endif
