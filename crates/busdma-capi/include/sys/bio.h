/* A plain bio and its pages, for programs that have none of their own. */
#ifndef BUSDMA_SYS_BIO_H
#define BUSDMA_SYS_BIO_H

#include <stdint.h>

typedef uint64_t vm_paddr_t;

typedef struct vm_page {
	vm_paddr_t phys_addr;
} *vm_page_t;

#define VM_PAGE_TO_PHYS(page) ((page)->phys_addr)

#define BIO_READ 0x1
#define BIO_WRITE 0x2
#define BIO_UNMAPPED 0x10
#define BIO_VLIST 0x40

struct bio {
	uint16_t bio_cmd;
	uint16_t bio_flags;
	int64_t bio_offset;
	int64_t bio_length;
	long bio_bcount; /* the bytes that a load maps */
	char *bio_data;
	vm_page_t *bio_ma;
	int bio_ma_offset;
	int bio_ma_n;
	int bio_error;
	long bio_resid;
};

#endif
