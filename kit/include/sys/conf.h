/* make_dev(9). There is no /dev: a test finds a device with busdma_cdev_find(), and calls it. */
#ifndef BUSDMA_KIT_SYS_CONF_H
#define BUSDMA_KIT_SYS_CONF_H

#include <sys/bio.h>
#include <sys/ioccom.h>
#include <sys/mutex.h>
#include <sys/selinfo.h>
#include <sys/uio.h>

typedef int d_open_t(struct cdev *cdev, int flags, int type, struct thread *td);
typedef int d_close_t(struct cdev *cdev, int flags, int type, struct thread *td);
typedef int d_read_t(struct cdev *cdev, struct uio *uio, int flags);
typedef int d_write_t(struct cdev *cdev, struct uio *uio, int flags);
typedef int d_ioctl_t(struct cdev *cdev, u_long command, caddr_t data, int flags, struct thread *td);
typedef int d_poll_t(struct cdev *cdev, int events, struct thread *td);
typedef int d_kqfilter_t(struct cdev *cdev, struct knote *note);
typedef void d_strategy_t(struct bio *bio);

#define D_VERSION 0x17122009
#define D_DISK 0x2
#define D_TRACKCLOSE 0x80000
#define D_NEEDGIANT 0x400000

/* A flag of d_read and d_write. */
#define IO_NDELAY 0x10

struct cdevsw {
	int d_version;
	u_int d_flags;
	const char *d_name;
	d_open_t *d_open;
	d_close_t *d_close;
	d_read_t *d_read;
	d_write_t *d_write;
	d_ioctl_t *d_ioctl;
	d_poll_t *d_poll;
	d_kqfilter_t *d_kqfilter;
	d_strategy_t *d_strategy;
};

#define SI_UNMAPPED 0x400

struct cdev {
	char si_name[SPECNAMELEN + 1];
	struct cdevsw *si_devsw;
	u_int si_flags;
	int si_drv0;
	void *si_drv1, *si_drv2;
	int si_iosize_max;
	struct cdev *si_parent; /* what an alias stands for */

	/* The kit's. */
	int si_refcount, si_threadcount;
	bool si_is_delisted, si_is_scheduled;
	LIST_ENTRY(cdev) si_link;
};

#define dev2unit(cdev) ((cdev)->si_drv0)
#define devtoname(cdev) ((const char *)(cdev)->si_name)

/* Owners, modes and these flags are ignored, except that a call with MAKEDEV_NOWAIT does not count as sleeping. */
#define UID_ROOT 0
#define GID_WHEEL 0
#define GID_OPERATOR 5
#define MAKEDEV_NOWAIT 0x4
#define MAKEDEV_ETERNAL_KLD 0
#define MAKEDEV_WAITOK 0x8
#define MAKEDEV_CHECKNAME 0x20
#define FREAD 0x1
#define FWRITE 0x2

struct make_dev_args {
	struct cdevsw *mda_devsw;
	int mda_flags, mda_uid, mda_gid, mda_mode, mda_unit;
	void *mda_si_drv1, *mda_si_drv2;
};
#define make_dev_args_init(args) ((void)(*(args) = (struct make_dev_args){ 0 }))

/* NULL if the name is taken. */
struct cdev *busdma_kit_make_dev(const struct make_dev_args *args, struct cdev *parent,
    const char *site, const char *fmt, ...);
#define make_dev_s(args, cdevp, ...) \
	((*(cdevp) = busdma_kit_make_dev(args, NULL, BUSDMA_SITE, __VA_ARGS__)) == NULL ? EEXIST : 0)
#define make_dev_credf(flags, devsw, unit, credentials, uid, gid, mode, ...) busdma_kit_make_dev(	\
	&(struct make_dev_args){ .mda_devsw = (devsw), .mda_flags = (flags), .mda_unit = (unit) }, NULL,	\
	BUSDMA_SITE, __VA_ARGS__)
#define make_dev(devsw, unit, ...) make_dev_credf(0, devsw, unit, NULL, __VA_ARGS__)
#define busdma_kit_make_alias(flags, parent, ...) \
	busdma_kit_make_dev(&(struct make_dev_args){ .mda_flags = (flags) }, parent, BUSDMA_SITE, __VA_ARGS__)
#define make_dev_alias(...) busdma_kit_make_alias(0, __VA_ARGS__)
#define make_dev_alias_p(flags, cdevp, ...) ((*(cdevp) = busdma_kit_make_alias(flags, __VA_ARGS__)) == NULL ? EEXIST : 0)
/* Removes the name and its aliases, and lets no more threads in. */
void delist_dev(struct cdev *cdev);
/* The same, and then waits for the threads that are in. The second form does that on another thread, once. */
void destroy_dev(struct cdev *cdev);
int destroy_dev_sched_cb(struct cdev *cdev, void (*done)(void *arg), void *arg);
#define destroy_dev_sched(cdev) destroy_dev_sched_cb(cdev, NULL, NULL)

/* A reference keeps the structure. A thread enters for the length of a call, and gets NULL if the device has gone. */
void dev_ref(struct cdev *cdev);
void dev_rel(struct cdev *cdev);
struct cdevsw *dev_refthread(struct cdev *cdev, int *ref);
void dev_relthread(struct cdev *cdev, int ref);

/* A thread stands for one open file. A test ends that, after d_close, with the last call. */
typedef void d_priv_dtor_t(void *data);
int devfs_set_cdevpriv(void *data, d_priv_dtor_t *destructor);
int devfs_get_cdevpriv(void **datap);
void devfs_clear_cdevpriv(void);

/* Reads or writes through d_strategy, and waits. */
int physio(struct cdev *cdev, struct uio *uio, int flags);
#define physread physio
#define physwrite physio

#endif
