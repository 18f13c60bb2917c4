/* A block request. It stands in for the library's plain one. */
#ifndef BUSDMA_KIT_SYS_BIO_H
#define BUSDMA_KIT_SYS_BIO_H

#include <sys/malloc.h>
#if __has_include(<sys/disk_zone.h>)
#include <sys/disk_zone.h>
#endif

typedef struct vm_page {
	vm_paddr_t phys_addr;
} *vm_page_t;

#define VM_PAGE_TO_PHYS(page) ((page)->phys_addr)

#define BIO_READ 0x1
#define BIO_WRITE 0x2
#define BIO_DELETE 0x3
#define BIO_GETATTR 0x4
#define BIO_FLUSH 0x5
#define BIO_ZONE 0x9
#define BIO_SPEEDUP 0xa

#define BIO_ERROR 0x1
#define BIO_DONE 0x2
#define BIO_ORDERED 0x8
#define BIO_UNMAPPED 0x10
#define BIO_VLIST 0x40

struct bio {
	uint16_t bio_cmd;
	uint16_t bio_flags;
	struct cdev *bio_dev;
	struct disk *bio_disk;
	int64_t bio_pblkno;
	const char *bio_attribute;
	off_t bio_offset;
	off_t bio_length;
	long bio_bcount;
	caddr_t bio_data;
	vm_page_t *bio_ma;
	int bio_ma_offset;
	int bio_ma_n;
	int bio_error;
	long bio_resid;
	off_t bio_completed;
	void (*bio_done)(struct bio *bio);
	void *bio_driver1, *bio_driver2;
	void *bio_caller1, *bio_caller2;
	TAILQ_ENTRY(bio) bio_queue;
	struct bio *bio_parent;
	u_int bio_children, bio_inbed;
	/* The kit makes no request about zones. It only keeps room, so that the size is the same with any tree. */
	union {
		uint64_t bio_zone_room[16];
#if __has_include(<sys/disk_zone.h>)
		struct disk_zone_args bio_zone;
#endif
	};
};

/* What bio_data is for an unmapped request. Nothing can be read there. */
extern caddr_t unmapped_buf;
extern int unmapped_buf_allowed;
#define biotrack(bio, place) ((void)(bio))

#define g_new_bio() ((struct bio *)malloc(sizeof(struct bio), M_DEVBUF, M_NOWAIT | M_ZERO))
#define g_alloc_bio() ((struct bio *)malloc(sizeof(struct bio), M_DEVBUF, M_WAITOK | M_ZERO))
#define g_reset_bio(bp) ((void)memset(bp, 0, sizeof(struct bio)))
#define g_destroy_bio(bio) free(bio, M_DEVBUF)

/* Calls bio_done, or if there is none, wakes biowait(). */
void biodone(struct bio *bio);
/* The same with an error, or 0. There are no statistics. */
struct devstat;
void biofinish(struct bio *bio, const struct devstat *statistics, int error);
int biowait(struct bio *bio, const char *wmesg);

/* bioq(9), with no lock of its own. It never sorts: requests leave in the order in which they came. */
struct bio_queue_head {
	TAILQ_HEAD(bio_queue, bio) queue;
	struct bio *insert_point; /* where sorting would go on */
};

#define bioq_init(head) TAILQ_INIT(&(head)->queue)
#define bioq_first(head) TAILQ_FIRST(&(head)->queue)
void bioq_insert_head(struct bio_queue_head *head, struct bio *bio);
void bioq_insert_tail(struct bio_queue_head *head, struct bio *bio);
#define bioq_disksort bioq_insert_tail
void bioq_remove(struct bio_queue_head *head, struct bio *bio);
struct bio *bioq_takefirst(struct bio_queue_head *head);
/* Finishes every request with the error. */
void bioq_flush(struct bio_queue_head *head, const struct devstat *statistics, int error);

#endif
