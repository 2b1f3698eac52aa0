//! A request with an XML body. Two bytes come first: the operation, and the size of the pieces in which the body arrives.
//!
//! A refusal must be blamed on the client, and change nothing. A setting that is accepted must be shown in a form that
//! is accepted too, and that means the same.

use crate::{
    rig::{
        cluster::Cluster,
        fixture::FIXTURE,
        s3::{Client, Request},
        simulate,
    },
    target::Target,
};

pub(super) const TARGET: Target = Target {
    name: "s3_xml",
    run,
    seeds,
    memory_bytes: 16 << 20,
};

struct Operation {
    method: &'static str,
    target: &'static str,
    /// A GET shows what it has set.
    is_setting: bool,
    example: &'static str,
}

const OPERATIONS: [Operation; 12] = [
    Operation {
        method: "PUT",
        target: "/bucket?lifecycle=",
        is_setting: true,
        example: "<LifecycleConfiguration><Rule><ID>a</ID><Status>Enabled</Status><Filter><And><Prefix>p</Prefix>\
            <Tag><Key>k</Key><Value>v</Value></Tag><ObjectSizeLessThan>9</ObjectSizeLessThan></And></Filter>\
            <Expiration><Days>1</Days></Expiration></Rule></LifecycleConfiguration>",
    },
    Operation {
        method: "PUT",
        target: "/bucket?lifecycle=",
        is_setting: true,
        example: "<?xml version=\"1.0\"?><LifecycleConfiguration><Rule><Prefix/><Status>Disabled</Status>\
            <Expiration><Date>2030-01-01T00:00:00Z</Date></Expiration><AbortIncompleteMultipartUpload>\
            <DaysAfterInitiation>2</DaysAfterInitiation></AbortIncompleteMultipartUpload></Rule>\
            </LifecycleConfiguration>",
    },
    Operation {
        method: "PUT",
        target: "/bucket?cors=",
        is_setting: true,
        example: "<CORSConfiguration><CORSRule><AllowedOrigin>http://*</AllowedOrigin>\
            <AllowedMethod>GET</AllowedMethod><AllowedHeader>*</AllowedHeader><ExposeHeader>etag</ExposeHeader>\
            <MaxAgeSeconds>5</MaxAgeSeconds></CORSRule></CORSConfiguration>",
    },
    Operation {
        method: "PUT",
        target: "/bucket/whole?tagging=",
        is_setting: true,
        example: "<Tagging><TagSet><Tag><Key>k</Key><Value>&#118;</Value></Tag></TagSet></Tagging>",
    },
    Operation {
        method: "POST",
        target: "/bucket?delete=",
        is_setting: false,
        example: "<Delete><Object><Key>whole</Key><Size>9000</Size></Object><Quiet>false</Quiet></Delete>",
    },
    Operation {
        method: "POST",
        target: "/bucket/upload?uploadId=00000000000000000000000000000002",
        is_setting: false,
        example: "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber>\
            <ETag>00000000000000000000000000000000</ETag></Part></CompleteMultipartUpload>",
    },
    Operation {
        method: "PUT",
        target: "/other",
        is_setting: false,
        example: "<CreateBucketConfiguration><LocationConstraint>eu</LocationConstraint>\
            <Tags><Tag><Key>k</Key><Value>v</Value></Tag></Tags></CreateBucketConfiguration>",
    },
    Operation {
        method: "PUT",
        target: "/bucket?versioning=",
        is_setting: true,
        example: "<VersioningConfiguration><Status>Suspended</Status></VersioningConfiguration>",
    },
    Operation {
        method: "PUT",
        target: "/bucket?lifecycle=",
        is_setting: true,
        example: "<LifecycleConfiguration><Rule><ID>a</ID><Status>Enabled</Status><Filter/><Expiration>\
            <ExpiredObjectDeleteMarker>true</ExpiredObjectDeleteMarker></Expiration><NoncurrentVersionExpiration>\
            <NoncurrentDays>1</NoncurrentDays><NewerNoncurrentVersions>2</NewerNoncurrentVersions>\
            </NoncurrentVersionExpiration></Rule></LifecycleConfiguration>",
    },
    Operation {
        method: "PUT",
        target: "/bucket?publicAccessBlock=",
        is_setting: true,
        example: "<PublicAccessBlockConfiguration><BlockPublicAcls>true</BlockPublicAcls>\
            <RestrictPublicBuckets>false</RestrictPublicBuckets></PublicAccessBlockConfiguration>",
    },
    Operation {
        method: "PUT",
        target: "/bucket?acl=",
        is_setting: true,
        example: "<AccessControlPolicy><Owner><ID>reweave</ID></Owner><AccessControlList><Grant>\
            <Grantee xmlns:xsi=\"http://www.w3.org/2001/XMLSchema-instance\" xsi:type=\"CanonicalUser\"><ID>reweave</ID>\
            </Grantee><Permission>FULL_CONTROL</Permission></Grant></AccessControlList></AccessControlPolicy>",
    },
    Operation {
        method: "PUT",
        target: "/bucket?ownershipControls=",
        is_setting: true,
        example: "<OwnershipControls><Rule><ObjectOwnership>BucketOwnerEnforced</ObjectOwnership></Rule>\
            </OwnershipControls>",
    },
];

fn run(input: &[u8]) -> bool {
    let &[number, piece_bytes, ref body @ ..] = input else {
        return false;
    };
    let Some(operation) = OPERATIONS.get(usize::from(number)) else {
        return false;
    };
    simulate(async {
        let cluster = Cluster::start();
        let client = Client::start(&cluster);
        let mut request = Request::new(operation.method, operation.target).body(body);
        request.piece_bytes = usize::from(piece_bytes) + 1;
        let response = client.send(&request).await;

        if !response.is_success() {
            let is_refusal = matches!(response.status, 400..=499 | 501);
            assert!(is_refusal, "{}", response.body.escape_ascii());
            assert!(cluster.store.entries() == FIXTURE.entries, "a refusal changed a record");
        } else if operation.is_setting {
            let stored = cluster.store.entries();
            let shown = client.send(&Request::new("GET", operation.target)).await.body;
            let again = client.send(&request.body(&shown[..])).await;
            assert!(again.is_success(), "{}", shown.escape_ascii());
            assert!(cluster.store.entries() == stored, "{}", shown.escape_ascii());
        }
        response.is_success()
    })
}

fn seeds() -> Vec<Vec<u8>> {
    let input = |(operation, number): (&Operation, u8)| [&[number, 200], operation.example.as_bytes()].concat();
    OPERATIONS.iter().zip(0..).map(input).collect()
}
