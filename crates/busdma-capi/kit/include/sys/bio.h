/* A block request. It stands in for the library's plain one. */
#ifndef BUSDMA_KIT_SYS_BIO_H
#define BUSDMA_KIT_SYS_BIO_H

#include <sys/malloc.h>

typedef struct vm_page {
	vm_paddr_t phys_addr;
} *vm_page_t;

#define VM_PAGE_TO_PHYS(page) ((page)->phys_addr)

#define BIO_READ 0x1
#define BIO_WRITE 0x2
#define BIO_DELETE 0x3
#define BIO_GETATTR 0x4
#define BIO_FLUSH 0x5

#define BIO_ERROR 0x1
#define BIO_DONE 0x2
#define BIO_ORDERED 0x8
#define BIO_UNMAPPED 0x10
#define BIO_VLIST 0x40

struct bio {
	uint16_t bio_cmd;
	uint16_t bio_flags;
	struct cdev *bio_dev;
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
};

#define g_new_bio() ((struct bio *)malloc(sizeof(struct bio), M_DEVBUF, M_NOWAIT | M_ZERO))
#define g_alloc_bio() ((struct bio *)malloc(sizeof(struct bio), M_DEVBUF, M_WAITOK | M_ZERO))
#define g_destroy_bio(bio) free(bio, M_DEVBUF)

/* Calls bio_done, or if there is none, wakes biowait(). */
void biodone(struct bio *bio);
int biowait(struct bio *bio, const char *wmesg);

#endif
